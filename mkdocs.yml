site_name: Seamline
strict: true
use_directory_urls: false  # so that the pages also open from disk

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # Material's fonts come from another host
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [griffe_sphinx]  # reads `#:` comments
            docstring_options: {returns_multiple_items: false}
            docstring_section_style: list
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - Begin:
      - tutorial.md
      - gallery.md
      - research.md
  - Use:
      - commands.md
      - python.md
      - data.md
      - recordings.md
      - report.md
      - labels.md
      - brief-segments.md
      - dynamics.md
      - training.md
      - sweeps.md
      - checkpoints.md
  - Put to work:
      - streams.md
      - watch.md
      - forecasts.md
      - scikit-learn.md
  - Engines:
      - model.md
      - contest.md
      - parts.md
      - exact.md
      - mcmc.md
      - marginaliser.md
  - Look up:
      - settings.md
      - reference.md
      - benchmarks.md
      - architecture.md
