site_name: torchlmk
theme:
  name: readthedocs
  highlightjs: false
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - tutorial.md
  - method.md
  - choosing.md
  - training-loops.md
  - models.md
  - experiments.md
  - checkpoints.md
  - distributed.md
  - doping.md
  - eit.md
  - ct.md
  - fem.md
  - performance.md
  - architecture.md
  - api.md
