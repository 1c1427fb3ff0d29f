# `make docs` builds this site into build/site.
site_name: sdgmm
site_description: Secure distributed Gram matrix multiplication
site_dir: build/site
use_directory_urls: false
exclude_docs: /site/
hooks:
  - docs/site/repository.py
  - docs/site/reference.py

# Every warning fails the build.
strict: true
validation:
  omitted_files: warn
  not_found: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Glossary: glossary.md
  - Several owners:
      - Studies: studies.md
      - The study file: study-file.md
      - One open port: one-port.md
      - Results: results.md
  - One owner:
      - Command line: command-line.md
      - Python: api.md
      - Genotypes: genetics.md
      - Schemes: schemes.md
  - Data and numbers:
      - Files: files.md
      - Formulas: formulas.md
      - Precision: precision.md
  - Running it:
      - Security: security.md
      - Deployment: deployment.md
      - Operations: operations.md
      - Performance: performance.md
  - API reference:
      - sdgmm: reference/sdgmm.md
      - sdgmm.sklearn: reference/sklearn.md
  - The project:
      - Architecture: architecture.md
      - Protocol: protocol.md
      - Contributing: contributing.md
      - Reporting a vulnerability: vulnerabilities.md

theme:
  name: material
  custom_dir: docs/site/theme
  # The reader's own fonts, so that a page loads nothing from another host.
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra:
  generator: false

markdown_extensions:
  - attr_list
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  # Lists nest, and headings get their anchors, as they do on GitHub.
  - mdx_truly_sane_lists
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            filters: ["!^_"]
            inherited_members: true
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_overloads: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            docstring_section_style: list
            # Keywords get their types from a TypedDict, which the docstring parser does not follow.
            docstring_options: {warn_missing_types: false}
