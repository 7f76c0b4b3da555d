# The manual as a site. `make docs` builds it into build/site.
site_name: svybayes
site_description: Bayesian estimates and models for complex surveys
site_dir: build/site
strict: true
exclude_docs: /site/
hooks: [docs/site/hooks.py]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false  # so that a reader's browser fetches nothing from elsewhere
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/api]  # the Makefile copies the package here, because a checkout may have any name
          options:
            docstring_style: null
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - index.md
  - first-study.md
  - Guides:
      - A data brief: guide-brief.md
      - A journal paper: guide-paper.md
      - An indicator book: guide-book.md
      - Weighting your own survey: guide-weighting.md
      - A study in production: guide-production.md
      - translation.md
  - Data and designs: [study.md, data.md, surveys.md, weighting.md, imputation.md]
  - Models: [models.md, priors.md, mixed.md, areas.md, methods.md]
  - Results: [answers.md, papers.md, effects.md, report.md, running.md]
  - Why it works: [adjustment.md, simulations.md, speed.md, architecture.md]
  - Reference: [study-keys.md, python.md, outputs.md]
