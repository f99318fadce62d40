# A BiLSTM tagger under the frequent label patterns of a file: CoNLL columns, CoNLL-U, CSV or JSON.
#   patterncrf lightning fit --config tagger.yaml --data.train_file train.conll
#   patterncrf lightning test --config tagger.yaml --data.test_file test.conll --ckpt_path tagger_run/best.ckpt
# A second run keeps that file, and writes best-v1.ckpt.
# Every subcommand reads the training file, whose layout says how to read the others.
seed_everything: 0
# The data module's attributes replace these arguments of the model.
from_data: [model.patterns, model.forbidden, model.encoder.vocabularies, scheme, outside_label]
model:
  class_path: patterncrf_training.LabellingModule
  init_args:
    model:
      encoder:
        class_path: patterncrf_training.experiments.BiLSTMEncoder
        init_args:
          vocabularies: {}
          sizes: {hidden: 128, layers: 1}
          dropout: 0.3
      width: 256  # Twice the hidden size.
      patterns: {}
      potentials: shared  # With "position" the encoder scores each pattern.
data:
  class_path: patterncrf_training.experiments.TaggedFiles
  init_args:
    train_file: train.conll
    dev_file: null
    test_file: null
    max_length: 4
    files: {column: null}  # The flags of "patterncrf fit" for reading files: --token-column is token_column here.
trainer:
  max_epochs: 30
  use_distributed_sampler: false  # This data module shares its batches among the processes itself.
  callbacks:
    - class_path: patterncrf_training.RecentAverage
    - class_path: EarlyStopping
      init_args: {monitor: dev_accuracy, mode: max}  # For spans, dev_span_f1 may suit better, here and below.
    - class_path: ModelCheckpoint
      init_args: {dirpath: tagger_run, filename: best, monitor: dev_accuracy, mode: max}
    - class_path: ModelCheckpoint
      init_args: {dirpath: tagger_run, filename: last}
    - class_path: patterncrf_training.WritePredictions
