# `make docs` builds the site. docs/hooks.py adds the home page and the reference, and sets equations.
site_name: mrhmm-jax
site_description: Hidden Markov models in JAX whose states depend on more than the frame
site_dir: build/site
use_directory_urls: false # So that the pages also open straight from the folder.
exclude_docs: |
  *.py
  __pycache__/
hooks:
  - docs/hooks.py
extra_css:
  - site.css
watch:
  - README.md
  - mrhmm_jax

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # Web fonts would be fetched from another host.
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.top
    - search.highlight
    - toc.follow
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Switch to dark mode }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Switch to light mode }

markdown_extensions:
  - admonition
  - tables
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # As GitHub's.
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.escapeall
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            extensions: [docs/docstrings.py]
            heading_level: 2
            line_length: 88
            members_order: source
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

nav:
  - Home: index.md
  - Tutorials:
      - First steps: first-steps.md
      - From a CSV to a paper's table: tables.md
      - An emission of your own: extending.md
      - Your own recordings: recordings.md
  - How-to:
      - Come from hmmlearn or dynamax: from-hmmlearn.md
      - Fit regime models: regime-models.md
      - Run studies and scale up: studies.md
      - Test your own family on speech: speech-family.md
      - Align speech: alignment.md
  - The papers:
      - The model families: families.md
      - Multiple regression: regression.md
      - Auxiliary variables: auxiliary.md
      - Hidden modes: hidden-mode.md
      - Partly hidden models: partly-hidden.md
      - State-dependent spaces: warped.md
      - Results: results.md
      - Full tables:
          - The plan: experiments/plan.md
          - Fujinaga et al.: experiments/results/fujinaga.md
          - Stephenson et al.: experiments/results/stephenson.md
          - Shinozaki and Furui: experiments/results/shinozaki.md
          - Ogawa and Kobayashi: experiments/results/ogawa.md
          - Ogawa, with fixed weights: experiments/results/ogawa_tuning.md
          - Mokbel et al.: experiments/results/mokbel.md
          - Beyond the papers: experiments/results/extensions.md
  - Reference:
      - Python API:
          - Overview: api.md # The generated pages follow it.
      - Command line: command-line.md
      - Corpora: corpora.md
      - Front end: front-end.md
      - Recogniser: recogniser.md
      - Search and scoring: search.md
      - Formats and limits: formats.md
      - Performance: performance.md
  - Contributing:
      - Architecture: architecture.md
