site_name: rhpe-jax
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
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
nav:
  - Start here: index.md
  - Coming from:
      - CVXPY: from-cvxpy.md
      - SciPy: from-scipy.md
      - qpax: from-qpax.md
  - Guide:
      - writing-problems.md
      - gallery.md
      - statuses.md
      - transformations.md
      - method.md
      - benchmarks.md
  - Reference:
      - interface.md
      - api.md
      - details.md
      - contributing.md
