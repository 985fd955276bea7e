site_name: fedroot
site_description: Federated learning that finds the pooled answer
use_directory_urls: false  # So that the built site also opens from a folder.

theme:
  name: material
  font: false  # No request leaves for a font service.
  features: [navigation.tabs, navigation.footer, content.code.copy]

hooks:
  - docs/hooks/examples.py
  - docs/hooks/reference.py
exclude_docs: hooks/

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - Tutorials:
      - tutorials/compare.md
      - tutorials/own-algorithm.md
      - tutorials/sites.md
  - Guides:
      - Simulating:
          - guides/choosing.md
          - guides/problems.md
          - guides/own-problem.md
          - guides/pytorch.md
          - guides/runs.md
          - guides/comparing.md
          - guides/flower.md
          - guides/engines.md
      - Real sites:
          - guides/data.md
          - guides/statistics.md
          - guides/deployment.md
          - guides/site.md
          - guides/own-code.md
  - Methods:
      - Algorithms:
          - methods/adaptation.md
          - methods/metric.md
          - methods/newton.md
          - methods/quasi-newton.md
          - methods/baselines.md
          - methods/resolvents.md
          - methods/faults.md
          - methods/coordinate.md
      - Measurements:
          - methods/choosing.md
          - methods/networks.md
          - methods/comparing.md
          - methods/performance.md
          - methods/paper.md
      - Sites and privacy:
          - methods/privacy.md
          - methods/masking.md
          - methods/private-fedavg.md
          - methods/agreement.md
          - methods/inference.md
          - methods/deployment.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - reference/parameters.md
      - reference/problems.md
      - reference/pytorch.md
      - reference/data.md
      - reference/formulas.md
      - reference/runs.md
      - reference/comparing.md
      - reference/models.md
      - reference/deployment.md
      - reference/site.md
  - architecture.md
