site_name: torchlmk
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: make_api.py
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - tutorial.md
  - priors.md
  - recipes.md
  - series.md
  - noise.md
  - uncertainty.md
  - measured.md
  - batches.md
  - large-fits.md
  - training.md
  - method.md
  - choosing.md
  - training-loops.md
  - models.md
  - experiments.md
  - checkpoints.md
  - devices.md
  - distributed.md
  - doping.md
  - eit.md
  - ct.md
  - files.md
  - fem.md
  - proving-ground.md
  - performance.md
  - upgrading.md
  - architecture.md
  - api.md
