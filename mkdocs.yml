site_name: fastrom
theme:
  name: material
  font: false
hooks:
  - docs/site_hooks.py
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., training]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Overview: index.md
  - install.md
  - autoencoder.md
  - steps.md
  - tutorial.md
  - troubleshooting.md
  - concepts.md
  - gallery.md
  - reduce.md
  - tracing.md
  - control.md
  - your-model.md
  - your-data.md
  - training.md
  - trust.md
  - many-solves.md
  - export.md
  - performance.md
  - paper.md
  - method.md
  - code.md
  - files.md
  - api.md
