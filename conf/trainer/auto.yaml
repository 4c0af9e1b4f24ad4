accelerator: auto  # a CUDA or Apple GPU when there is one, else the CPU
devices: 1  # more than one trains with DDP
num_nodes: 1
folds_at_once: null  # with fold=all and one device a fold; by default one on each GPU, else one
precision: auto  # 16 bits where the hardware gains by it; or bf16-mixed, 16-mixed, 32-true
tuned: true  # channels-last layout, a fused optimiser, and freed memory kept for the next step
max_epochs: null  # a cap on model.schedule
max_steps: null  # another
accumulate_grad_batches: 1  # batches to each step of the optimiser
callbacks: null  # a list of _target_ nodes for Lightning callbacks
