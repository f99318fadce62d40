# Handwritten words: a convolutional encoder reads each letter, and patterns of up to 4 letters know the spelling.
#   patterncrf lightning fit --config ocr.yaml
seed_everything: 0
# The data module's attribute replaces this argument of the model.
from_data: [model.patterns]
model:
  class_path: patterncrf_training.LabellingModule
  init_args:
    model:
      encoder:
        class_path: patterncrf_training.experiments.LetterEncoder
        init_args: {width: 128}
      width: 128
      patterns: {}
data:
  class_path: patterncrf_training.experiments.HandwrittenWords
  init_args:
    file: null  # The first run fetches the data. Offline, give the file here.
    max_length: 4
trainer:
  max_epochs: 8
  use_distributed_sampler: false  # This data module shares its batches among the processes itself.
  callbacks:
    - class_path: patterncrf_training.RecentAverage
    - class_path: EarlyStopping
      init_args: {monitor: dev_accuracy, mode: max}
    - class_path: ModelCheckpoint
      init_args: {dirpath: ocr_run, filename: best, monitor: dev_accuracy, mode: max}
    - class_path: ModelCheckpoint
      init_args: {dirpath: ocr_run, filename: last}
    - class_path: patterncrf_training.WritePredictions
