# Activities from a phone's motion sensors, trained on crops under rules on the length of a run.
# The data are RawData of HAPT (Reyes-Ortiz et al., UCI, 2015), whose terms rule out commercial use.
#   patterncrf lightning fit --config activity.yaml --data.folder RawData
seed_everything: 0
model:
  class_path: patterncrf_training.LabellingModule
  init_args:
    model:
      encoder:
        class_path: patterncrf_training.experiments.MotionEncoder
        init_args: {width: 32}
      width: 32
      patterns:
        # In the data's order.
        labels: [unlabelled, walking, upstairs, downstairs, sitting, standing, lying,
                 stand-to-sit, sit-to-stand, sit-to-lie, lie-to-sit, stand-to-lie, lie-to-stand]
        longer:
          - linear_chain:
      # A posture is held for at least 10 seconds.
      forbidden:
        - run_length: {label: sitting, at_least: 25}
        - run_length: {label: standing, at_least: 25}
        - run_length: {label: lying, at_least: 25}
      open_ends: true  # A crop may begin and end within a posture.
    segment_overlap: 0.5
    optimizer:
      class_path: torch.optim.AdamW
      init_args: {lr: 0.01}
    pattern_group: {lr: 0.1, weight_decay: 0}
    scheduler:
      class_path: patterncrf_training.OneCycle
data:
  class_path: patterncrf_training.experiments.BodyMovements
  init_args:
    folder: RawData
    crop: 128
    batch_size: 14
trainer:
  max_steps: 600
  gradient_clip_val: 1
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {dirpath: activity_run, filename: last}
    - class_path: patterncrf_training.WritePredictions
