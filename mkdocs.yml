site_name: dmimo-gym
use_directory_urls: false
hooks: [scripts/docs_hooks.py]
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
plugins:
  - search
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
  - Change the model: [own-model.md, own-problem.md, own-network.md]
  - Train: [libraries.md, benchmark.md, graph-ppo.md, training.md]
  - Report: [report.md, leaderboard.md, paper.md]
  - Look something up: [reference.md, glossary.md, speed.md, upgrading.md]
  - Read or change the code: [architecture.md, contributing.md]
