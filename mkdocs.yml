site_name: sddpgym
site_description: Multistage decision problems as Gymnasium environments, solved by SDDP and compared with RL.
# So that site/index.html can be read without a server.
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            # Only the members that the reference names are public.
            members: false
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_labels: false
            show_source: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 88
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Tutorials:
      - index.md
      - journeys.md
  - How-to guides:
      - modelling.md
      - own-data.md
      - training.md
      - risks.md
      - rl.md
      - evaluation.md
      - deployment.md
      - stochoptformat.md
      - extending.md
  - Explanation:
      - choosing.md
      - results.md
      - performance.md
      - theory.md
      - trust.md
      - papers.md
  - Reference:
      - environments.md
      - command-line.md
      - options.md
      - reference.md
      - architecture.md
