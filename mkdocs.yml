site_name: torchpde
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - index.md
  - Denoising:
      - denoising.md
      - choosing.md
      - inpainting.md
      - files.md
      - scientific-formats.md
      - volumes.md
      - large-data.md
      - migrating.md
  - Layers and tuning:
      - layers.md
      - spreading.md
      - inverse-problems.md
      - own-pde.md
      - tuning.md
      - pytorch.md
  - Models:
      - models.md
      - learned-diffusion.md
  - Commands:
      - command-line.md
      - commands/denoise.md
      - commands/estimate.md
      - commands/inpaint.md
      - commands/tune.md
      - commands/evaluate.md
      - commands/models.md
      - commands/export.md
      - commands/check.md
  - Results:
      - results/index.md
      - results/quality.md
      - results/blind.md
      - results/volumes.md
      - results/papers.md
      - results/tuning.md
      - results/other-tasks.md
      - results/inverse-problems.md
      - results/spreading.md
      - results/speed.md
      - results/gpu.md
      - results/agreement.md
  - Reference:
      - speed.md
      - gpu.md
      - api.md
      - architecture.md
validation:
  anchors: warn
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            filters: ["!^_"]
