site_name: jaxmc
site_description: Monte Carlo samplers and estimators for log-densities written in JAX
strict: true
hooks: [tools/site_hooks.py]
extra_css: [assets/site.css]
extra:
  polyfills: [assets/iframe-worker.js]

theme:
  name: material
  font: false # web fonts would need a network
  icon: { logo: material/chart-bell-curve }
  palette: { primary: indigo }
  features: [content.code.copy, navigation.footer, navigation.indexes, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - pymdownx.arithmatex: { generic: true, block_tag: div }
  - pymdownx.details
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 2 }

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            modernize_annotations: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_multiple_items: false }

nav:
  - Home: index.md
  - tutorial.md
  - choosing.md
  - gallery.md
  - methods.md
  - Guides:
      - posteriors.md
      - hierarchical.md
      - numpyro.md
      - failures.md
      - gradients.md
      - layers.md
      - simulators.md
      - certified.md
      - devices.md
      - saving.md
      - ecosystem.md
      - from_scipy.md
      - extending.md
  - performance.md
  - Reference:
      - reference/index.md
      - reference/densities.md
      - reference/distributions.md
      - reference/combinators.md
      - reference/estimators.md
      - reference/chains.md
      - reference/results.md
      - reference/plots_and_bridges.md
      - reference/classic.md
      - reference/extend.md
  - architecture.md
