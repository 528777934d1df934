site_name: pymc_inla_sem
docs_dir: ..
site_dir: ../../site
exclude_docs: config/
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_style: numpy
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Start:
      - index.md
      - walk-through.md
      - planning.md
      - data-files.md
      - coming-from-r.md
  - Models:
      - syntax.md
      - priors.md
      - designs.md
      - ordinal.md
      - exploratory.md
      - interactions.md
      - random-slopes.md
      - robust.md
      - imputation.md
      - with-pymc.md
      - many-fits.md
  - Results:
      - reading-a-fit.md
      - model-fit.md
      - modifying.md
      - comparing-models.md
      - invariance.md
      - mediation.md
      - figures.md
      - manuscript.md
      - saved-format.md
  - Reference:
      - warnings.md
      - method.md
      - accuracy.md
      - performance.md
      - api.md
      - code-map.md
