site_name: predthresh_jax
site_description: Maximum regret of treating when a predicted risk passes a threshold
docs_dir: build/manual # which .ci/manual.py makes from docs/ and notebooks/
use_directory_urls: false # so that the site also opens from disk

validation:
  not_found: warn
  anchors: warn

theme:
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

extra_css: [style.css]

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
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

nav:
  - Start:
      - The problem: index.md
      - which-call.md
      - labels.md
  - Guides:
      - guides/reproduce.md
      - guides/judge-a-model.md
      - guides/best-rule.md
      - guides/your-data.md
      - guides/cut-a-score.md
      - guides/sample-size.md
      - guides/unknown-welfare.md
      - guides/own-search.md
      - guides/gpu.md
  - Notebooks:
      - notebooks/tour.md
      - notebooks/your_data.md
      - notebooks/threshold_search.md
  - Studies:
      - studies/many-covariates.md
      - studies/cut-points.md
      - studies/practices.md
      - studies/speed.md
  - Reference:
      - reference/api.md
      - reference/conventions.md
      - reference/models.md
      - reference/analysis.md
      - reference/cut.md
      - reference/data-files.md
      - reference/paper.md
  - Methods:
      - methods/definitions.md
      - methods/whole-set.md
      - methods/best-rules.md
      - methods/thin-cells.md
      - methods/cuts.md
      - methods/bibliography.md
  - development.md
