# `mkdocs serve` shows the manual, and `mkdocs build` writes it to site/. Both need the extra docs.
site_name: gpudiffuse
site_description: Removes noise from images, volumes and series by diffusion, on the CPU or CUDA.
strict: true
use_directory_urls: false # so that the built pages also work as files
theme:
  name: readthedocs
  highlightjs: false
hooks: [scripts/site_hooks.py]
markdown_extensions: [tables, toc, pymdownx.superfences]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            show_root_heading: true
            show_source: false
            show_bases: false
            show_signature_annotations: false
nav:
  - Start here: index.md
  - Installing: install.md
  - Guides:
      - Microscopy: guides/microscopy.md
      - Photographs: guides/photographs.md
      - Medical images: guides/medical.md
      - Remote sensing: guides/remote-sensing.md
      - Astronomy: guides/astronomy.md
  - Using it:
      - Choosing a method: methods.md
      - Gallery: gallery.md
      - From Python: api.md
      - From the command line: command.md
      - In napari: napari.md
      - With xarray: xarray.md
      - Files: files.md
      - Time, depth and bands: neighbours.md
      - Large images: large-images.md
      - On a GPU: gpu.md
      - Coming from another library: migrating.md
  - Background:
      - Noise and the learned methods: noise.md
      - Performance: performance.md
      - The papers: papers.md
  - Reference:
      - Functions and classes: reference.md
      - Architecture: architecture.md
      - Contributing: CONTRIBUTING.md
      - Changelog: CHANGELOG.md
