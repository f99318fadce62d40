# Membrane protein topology: a grammar says what can cross a membrane, and the model learns how long it tends to be.
# The files are those of TMbed (BernhoferM/TMbed on GitHub).
#   patterncrf lightning fit --config membrane.yaml --data.files '[alpha.fasta, beta.fasta]'
seed_everything: 0
model:
  class_path: patterncrf_training.LabellingModule
  init_args:
    model:
      encoder:
        class_path: patterncrf_training.experiments.ResidueEncoder
        init_args: {width: 32, layers: 6, smoothing: 2}
      width: 32
      patterns:
        labels: [S, i, o, H, B]  # Signal peptide, inside, outside, helix and strand, in the data's order.
        longer:
          - linear_chain:
          # One learned score for each range of lengths.
          - run_length_bins: {label: H, edges: [5, 10, 13, 15, 17, 19, 21, 23, 25, 27, 29, 32]}
          - run_length_bins: {label: B, edges: [5, 6, 8, 11, 12, 14]}
      # An optional signal peptide, then loops separated by helices or by strands. S, H and B run for at least 5.
      grammar: "(S{5,})? (([io]+ H{5,})* | ([io]+ B{5,})*) [io]*"
      # The side changes at each crossing of the membrane, and nowhere else.
      forbidden:
        - regex: "i[HB]+i | o[HB]+o | io | oi"
      decoding: posterior
    optimizer:
      class_path: torch.optim.AdamW
      init_args: {lr: 0.01}
    pattern_group: {lr: 0.1, weight_decay: 0}
    scheduler:
      class_path: patterncrf_training.OneCycle
data:
  class_path: patterncrf_training.experiments.MembraneProteins
  init_args:
    files: [alpha.fasta, beta.fasta]
trainer:
  max_epochs: 30
  gradient_clip_val: 1
  log_every_n_steps: 10
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {dirpath: membrane_run, filename: last}
    - class_path: patterncrf_training.WritePredictions
