site_name: kronmap
theme:
  name: material
  font: false
nav:
  - Tutorial: index.md
  - logs.md
  - concepts.md
  - fitting.md
  - targets.md
  - queues.md
  - toolbox.md
  - composition.md
  - operators.md
  - other-tools.md
  - formats.md
  - fit-results.md
  - performance.md
  - architecture.md
  - api.md
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
