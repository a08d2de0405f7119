site_name: splithmc_jax
site_description: Split Hamiltonian Monte Carlo in JAX
use_directory_urls: false
exclude_docs: "*.py*"

nav:
  - index.md
  - Using it:
      - getting-started.md
      - regressions.md
      - after-the-fit.md
      - recipes.md
      - fields.md
      - many.md
      - warnings.md
      - choosing.md
      - saving.md
      - checkpoints.md
      - devices.md
      - upgrading.md
  - The method:
      - how-it-works.md
      - performance.md
      - gpu.md
      - scaling.md
      - paper.md
  - API:
      - Overview: api.md
      - reference/sampling.md
      - reference/results.md
      - reference/models.md
      - reference/interop.md
      - reference/kernels.md
      - reference/gaussians.md
      - reference/tools.md
  - Working on it:
      - architecture.md
      - benchmarks.md

validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [site.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false
            docstring_section_style: list
            extensions: [docs/fence_doctests.py]
            filters: ["!^_"]
            heading_level: 2
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
