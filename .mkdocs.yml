site_name: skmort
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - contract.md
  - questions.md
  - regression.md
  - binomial.md
  - laws.md
  - smoothing.md
  - gee.md
  - forecasting.md
  - auto.md
  - shocks.md
  - model-selection.md
  - scikit-learn.md
  - files.md
  - life-tables.md
  - lifespan.md
  - valuation.md
  - experience.md
  - plots.md
  - from-r.md
  - papers.md
  - benchmarks.md
  - architecture.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
