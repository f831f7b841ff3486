site_name: pymc_circular
site_description: Circularly-coupled MCMC for PyMC
strict: true
use_directory_urls: false

nav:
  - Begin:
      - index.md
      - diagnostics.md
      - failures.md
  - Kinds of model:
      - reparameterisation.md
      - latent-fields.md
      - modes.md
      - discrete.md
      - large-data.md
  - Using the draws:
      - results.md
      - precision.md
      - comparing.md
  - Running for longer:
      - long-runs.md
      - parallel.md
  - Reference:
      - support.md
      - steps.md
      - api.md
      - formats.md
  - How it works:
      - how-it-works.md
      - pilot.md
      - performance.md
      - evidence.md
      - paper.md
  - Internals:
      - architecture.md

theme:
  name: readthedocs
  # The theme would fetch it from another site.
  highlightjs: false

extra_css: [style.css]

exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
