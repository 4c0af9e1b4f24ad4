# @package _global_
# Every part runs once, in seconds. The model learns next to nothing.
name: smoke
data:
  simulated: {subjects: 10, repeats: 2}
model:
  schedule: {batch_size: 8}
trainer:
  max_steps: 2
