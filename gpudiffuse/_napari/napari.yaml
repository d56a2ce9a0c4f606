name: gpudiffuse
display_name: gpudiffuse
contributions:
  commands:
    - id: gpudiffuse.denoise
      title: Denoise an image layer
      python_name: gpudiffuse._napari.widget:DenoiseWidget
  widgets:
    - command: gpudiffuse.denoise
      display_name: Denoise
