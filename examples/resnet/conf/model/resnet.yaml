defaults: [pan2017, _self_]  # the paper's windows, and our schedule and augmentation

name: resnet
frontend: mel
network:
  _target_: mel_resnet.MelResNet
  width: 8
schedule:
  epochs: 2
