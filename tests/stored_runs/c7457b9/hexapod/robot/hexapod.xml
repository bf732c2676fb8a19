<mujoco model="hexapod">
  <option timestep="0.005" integrator="implicitfast" />
  <default>
    <geom type="capsule" size="0.015" contype="0" conaffinity="0" rgba="0.85 0.5 0.15 1" />
    <joint damping="0.25" armature="0.01" stiffness="1.5" />
    <motor ctrlrange="-2.5 2.5" />
    <default class="swing"><joint axis="0 0 1" range="-35 35" /></default>
    <default class="lift"><joint axis="0 1 0" range="-35 25" stiffness="4" /></default>
    <default class="thigh"><geom fromto="0 0 0 0.12 0 0.03" mass="0.08" /></default>
    <default class="shin"><geom fromto="0.12 0 0.03 0.17 0 -0.16" mass="0.07" contype="1" /></default>
  </default>
  <worldbody>
    <body name="torso">
      <freejoint />
      <geom type="ellipsoid" size="0.22 0.1 0.04" mass="1.6" rgba="0.2 0.25 0.3 1" />
      <body name="front_left" pos="0.15 0.06 0" euler="0 0 50">
        <joint name="front_left_swing" class="swing" /><joint name="front_left_lift" class="lift" />
        <geom class="thigh" /><geom class="shin" />
      </body>
      <body name="middle_left" pos="0 0.09 0" euler="0 0 90">
        <joint name="middle_left_swing" class="swing" /><joint name="middle_left_lift" class="lift" />
        <geom class="thigh" /><geom class="shin" />
      </body>
      <body name="hind_left" pos="-0.15 0.06 0" euler="0 0 130">
        <joint name="hind_left_swing" class="swing" /><joint name="hind_left_lift" class="lift" />
        <geom class="thigh" /><geom class="shin" />
      </body>
      <body name="front_right" pos="0.15 -0.06 0" euler="0 0 -50">
        <joint name="front_right_swing" class="swing" /><joint name="front_right_lift" class="lift" />
        <geom class="thigh" /><geom class="shin" />
      </body>
      <body name="middle_right" pos="0 -0.09 0" euler="0 0 -90">
        <joint name="middle_right_swing" class="swing" /><joint name="middle_right_lift" class="lift" />
        <geom class="thigh" /><geom class="shin" />
      </body>
      <body name="hind_right" pos="-0.15 -0.06 0" euler="0 0 -130">
        <joint name="hind_right_swing" class="swing" /><joint name="hind_right_lift" class="lift" />
        <geom class="thigh" /><geom class="shin" />
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor joint="front_left_swing" /><motor joint="front_left_lift" />
    <motor joint="middle_left_swing" /><motor joint="middle_left_lift" />
    <motor joint="hind_left_swing" /><motor joint="hind_left_lift" />
    <motor joint="front_right_swing" /><motor joint="front_right_lift" />
    <motor joint="middle_right_swing" /><motor joint="middle_right_lift" />
    <motor joint="hind_right_swing" /><motor joint="hind_right_lift" />
  </actuator>
</mujoco>