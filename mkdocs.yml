# `make docs` copies the pages to `build/pages` as they lie in the repository, so their links hold.
site_name: flexsn
docs_dir: build/pages
site_dir: build/site
use_directory_urls: false # The links then work without a server.

theme:
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Start: README.md
  - docs/tutorial.md
  - docs/what-compiles.md
  - Recipes:
      - docs/recipes.md
      - docs/writing-a-neuron.md
      - docs/networks.md
      - docs/memory.md
      - docs/pytorch-tools.md
      - docs/spikingjelly.md
      - docs/onnx.md
      - docs/nir.md
      - docs/troubleshooting.md
  - Reference:
      - docs/api.md
      - docs/operators.md
      - docs/numerics.md
      - docs/performance.md
      - docs/gpu.md
      - docs/installing.md
      - CHANGELOG.md
  - For contributors:
      - CONTRIBUTING.md
      - docs/design.md
      - docs/rules.md
      - docs/gpu-design.md
      - docs/benchmarks.md
