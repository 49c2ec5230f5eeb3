site_name: sbr-idaes
site_dir: build/site
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
nav:
  - index.md
  - Start:
      - Tutorial: tutorial.md
      - case-format.md
      - report.md
      - warnings.md
  - The plant:
      - laboratory-sheet.md
      - operating.md
      - networks.md
      - inflow-patterns.md
      - aeration.md
      - kinetics.md
      - library-models.md
  - Design:
      - Optimising: studies/optimize.md
      - Scenarios: studies/scenarios.md
      - costs.md
      - Trade-offs: studies/trade-offs.md
      - Sweeps: studies/sweep.md
  - Solve:
      - Steady states: studies/steady.md
      - Transients: studies/transient.md
      - Closed forms: studies/shortcut.md
  - Stability:
      - All states: studies/states.md
      - Branches: studies/continuation.md
      - Diagrams: studies/diagram.md
      - Margins: studies/margins.md
  - Data:
      - Fits: studies/fit.md
      - Inference: studies/infer.md
      - measurement-files.md
  - Python:
      - plant-wide.md
      - SBR: units/sbr.md
      - Chemostat: units/chemostat.md
      - Sludge separator: units/sludge-separator.md
      - Clarifier: units/clarifier.md
      - Recycle chemostat: units/recycle-chemostat.md
      - Staged activated sludge: units/staged-activated-sludge.md
      - new-unit.md
      - solvers.md
      - api.md
  - Evidence:
      - validation.md
      - bsm1.md
      - benchmarks.md
  - contributing.md
