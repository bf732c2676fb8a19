<!-- A base with two driven wheels and two casters. Its origin lies on the floor, as that of many wheeled robots does. -->
<mujoco model="rover">
  <option timestep="0.005" integrator="implicitfast"/>
  <default>
    <joint axis="0 1 0" damping="0.05" armature="0.005"/>
    <velocity kv="0.5" ctrlrange="-10 10"/>
    <default class="wheel">
      <geom type="cylinder" size="0.08 0.015" zaxis="0 1 0" mass="0.4" rgba="0.2 0.2 0.2 1"/>
    </default>
    <default class="caster">
      <geom size="0.025" condim="1" priority="1" mass="0.05"/>
    </default>
  </default>
  <worldbody>
    <geom name="floor" type="plane" size="0 0 1"/>
    <body name="base">
      <freejoint/>
      <geom type="cylinder" size="0.17 0.04" pos="0 0 0.1" mass="4"/>
      <geom class="caster" pos="0.14 0 0.026"/>
      <geom class="caster" pos="-0.14 0 0.026"/>
      <body name="left" pos="0 0.19 0.08"><joint name="left"/><geom class="wheel"/></body>
      <body name="right" pos="0 -0.19 0.08"><joint name="right"/><geom class="wheel"/></body>
    </body>
  </worldbody>
  <actuator>
    <velocity joint="left"/>
    <velocity joint="right"/>
  </actuator>
</mujoco>
