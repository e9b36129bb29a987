site_name: xvae_xr
theme: readthedocs
nav:
  - Getting started: index.md
  - Questions:
      - Next summer: questions/next-summer.md
      - Eight fish farms: questions/farms.md
      - A 50-year map: questions/return-map.md
      - The part of warming: questions/attribution.md
      - Heatwaves and heat stress: questions/heat-stress.md
      - El Niño and a reef: questions/el-nino.md
      - A catchment's rain: questions/catchment-rain.md
      - Rain between gauges: questions/design-map.md
      - Hot and dry at once: questions/hot-and-dry.md
      - A logger's spreadsheet: questions/logger.md
      - The paper's Red Sea: red-sea.md
      - Example files: example-files.md
      - Gallery: gallery.md
      - Glossary: glossary.md
  - Guides:
      - Your data: data.md
      - Public archives: providers.md
      - Tables: tables.md
      - Risk analysis: risk.md
      - Decisions: decisions.md
      - Outlooks and indices: outlooks.md
      - Heatwaves and coral: heatwaves.md
      - Rain, ice and several variables: weather.md
      - Validation: validation.md
      - The command: command.md
  - Reference:
      - The method: method.md
      - Departures from the paper: departures.md
      - Accuracy: accuracy.md
      - Scaling: scaling.md
      - The model file: model-file.md
      - Limits: limits.md
      - API reference: api.md
      - Contributing: contributing.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            members_order: source
            docstring_options:
              warn_missing_types: false
