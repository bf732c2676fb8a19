# A Weights & Biases sweep: `wandb sweep examples/sweep.yaml`, and then the `wandb agent` command that it prints.
# Each trial logs to the sweep, and trains in a folder of its own, named by its id.
program: jaxgcrl
command: ["${env}", "${program}", train, --env=simple_u_maze, --preset=cpu, "${args}"]
method: grid
metric: {name: eval/episode_success, goal: maximize}
parameters:
  critic_lr: {values: [0.0003, 0.001]}
  fixed_starts: {values: [true, false]}
  seed: {values: [0, 1, 2]}
