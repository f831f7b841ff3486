site_name: pymc_circular
site_description: Circularly-coupled MCMC for PyMC
strict: true
use_directory_urls: false

nav:
  - Home: index.md
  - Guide:
      - How it works: how-it-works.md
      - The pilot: pilot.md
      - Reparameterisation: reparameterisation.md
      - Latent Gaussian fields: latent-fields.md
      - Separate modes: modes.md
      - Discrete variables: discrete.md
      - When to use it: when-to-use.md
      - Diagnostics: diagnostics.md
      - Sharper summaries: precision.md
      - Comparing models: comparing.md
      - Long runs: long-runs.md
      - Supported models: support.md
      - Step methods: steps.md
      - Parallel sampling: parallel.md
  - Measurements:
      - Performance: performance.md
      - Calibration: calibration.md
      - Evidence of correctness: evidence.md
      - The paper's experiments: paper.md
  - Reference:
      - API: api.md
      - Stored formats: formats.md
      - Architecture: architecture.md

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
