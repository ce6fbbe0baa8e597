site_name: oslalm_gpu
site_dir: out/manual
use_directory_urls: false  # The pages also open straight from the disk.
exclude_docs: hooks/
theme:
  name: readthedocs
  highlightjs: false  # It would load from another site.
extra_css: [manual.css]
hooks: [docs/hooks/root_pages.py]
validation:
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight:
      noclasses: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks/run_time_docstrings.py]
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_", "^__getitem__$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - install.md
  - Jobs:
      - first-scan.md
      - mayo.md
      - micro-ct.md
      - blur.md
      - radiotherapy.md
      - trajectories.md
      - refinement.md
      - metal-and-scatter.md
      - large-jobs.md
      - symptoms.md
  - Python:
      - python.md
      - operators.md
      - reference.md
  - Look-up:
      - settings.md
      - formats.md
      - corrections.md
      - consistency.md
      - gpu.md
  - Method and measurements:
      - method.md
      - convergence.md
      - quality.md
      - measured.md
      - performance.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md
