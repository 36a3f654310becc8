site_name: sparsekit
docs_dir: ../docs
site_dir: ../site
nav:
  - index.md
  - tutorial.md
  - Paths:
      - paths.md
      - cross-validation.md
      - families.md
      - penalties.md
      - formulas.md
      - choosing.md
      - constraints.md
      - estimators.md
      - saving.md
      - migrating.md
  - Matrices:
      - matrices.md
      - genotypes.md
      - scale.md
  - Other solvers:
      - least-squares.md
      - signals.md
      - networks.md
      - convex-regression.md
  - reference.md
  - Project:
      - performance.md
      - architecture.md
      - glossary.md
      - contributing.md
validation:
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            heading_level: 3
            show_root_heading: true
            inherited_members: true
            show_source: false
