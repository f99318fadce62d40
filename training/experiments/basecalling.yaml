# Nanopore basecalling without an alignment: the encoder scores every pattern of up to 4 bases at every frame.
# The reads are demo_data/fast5 of marcpaga/basecalling_architectures on GitHub. Reading them needs h5py.
#   patterncrf lightning fit --config basecalling.yaml --data.folder demo_data/fast5
seed_everything: 0
model:
  class_path: patterncrf_training.TranscriptionModule
  init_args:
    encoder:
      class_path: patterncrf_training.experiments.SignalEncoder
      init_args: {width: 48, stride: 4}
    width: 48
    patterns:
      labels: [A, C, G, T]
      longer:
        - ngrams: 4
    decoding: pattern_posterior
    zero_infinity: true  # A chunk may have more bases than frames.
    optimizer:
      class_path: torch.optim.AdamW
      init_args: {lr: 0.02}
    scheduler:
      class_path: patterncrf_training.OneCycle
      init_args: {warm_up: 0.1}
data:
  class_path: patterncrf_training.experiments.NanoporeReads
  init_args:
    folder: demo_data/fast5
trainer:
  max_steps: 1000
  gradient_clip_val: 1
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {dirpath: basecalling_run, filename: last}
    - class_path: patterncrf_training.WritePredictions
