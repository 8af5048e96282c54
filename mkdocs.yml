site_name: jaxqgsf
site_description: State estimation for systems with quantized sensors, in JAX
site_dir: build/site
use_directory_urls: false
exclude_docs: |
  theme/*.py
  __pycache__/
watch: [jaxqgsf, README.md, CONTRIBUTING.md]

nav:
  - Home: index.md
  - Getting started:
      - estimate.md
      - A room's temperature: tutorial.md
      - A neural network: networks.md
      - Feedback and sensor design: control.md
  - Guide:
      - model.md
      - quantizers.md
      - parts.md
      - nonlinear.md
      - smoothing.md
      - fitting.md
      - methods.md
      - monte-carlo.md
      - deployment.md
      - extending.md
  - Reference:
      - command-line.md
      - files.md
      - logs.md
      - api.md
  - Measurements and derivations:
      - performance.md
      - reduction.md
      - paper.md
  - Internals:
      - architecture.md
      - kernels.md
      - CONTRIBUTING.md

# With --strict, a page that nav leaves out fails the build, as a broken link does.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [theme/style.css]
hooks: [docs/theme/hooks.py]

markdown_extensions:
  - admonition
  - pymdownx.arithmatex:
      generic: true
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search:
      # So that "indicator" finds train_indicator, and "quantile" Mixture.quantile.
      separator: '[\s\-_.,:()\[\]=]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [docs/theme/fields.py]
            filters: ["!^_", "^__(call|getitem)__$"]
            heading_level: 3
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
