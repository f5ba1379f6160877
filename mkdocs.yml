site_name: dmimo-gym
use_directory_urls: false
hooks: [scripts/docs_hooks.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., baselines, agents, scripts]
          options:
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.superfences
  - toc: { permalink: true }
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Home: index.md
  - tutorial.md
  - Run a task: [environments.md, cell-free.md, city.md, baselines.md, options.md]
  - Write a policy: [own-policy.md, evaluation.md]
  - Change the model: [own-model.md, own-network.md]
  - Train: [training.md, libraries.md]
  - Report: [report.md, leaderboard.md, paper.md]
  - Develop: [speed.md, reference.md, architecture.md]
