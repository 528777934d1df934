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
  - index.md
  - walk-through.md
  - syntax.md
  - coming-from-r.md
  - priors.md
  - designs.md
  - ordinal.md
  - robust.md
  - data-files.md
  - reading-a-fit.md
  - figures.md
  - warnings.md
  - modifying.md
  - comparing-models.md
  - with-pymc.md
  - many-fits.md
  - method.md
  - saved-format.md
  - accuracy.md
  - performance.md
  - api.md
  - code-map.md
