# `make docs` runs the examples, writes the pages with their results to build/pages, and builds the site from those.
site_name: jaxgeo
site_description: Differentiable, accelerated geostatistics in JAX
docs_dir: build/pages
strict: true
use_directory_urls: false
extra_css: [style.css]
extra: {generator: false}

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # which would be fetched from the network
  palette: {primary: teal}
  icon: {logo: material/map-outline}
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.tabs, search.highlight]

markdown_extensions:
  - attr_list
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"`/.]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            line_length: 88
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

nav:
  - Start:
      - index.md
      - tutorial.md
      - guides/choosing.md
      - guides/coming-from.md
      - guides/troubleshooting.md
  - Gallery:
      - gallery/index.md
      - gallery/kriging.md
      - gallery/nonstationary.md
      - gallery/regression.md
      - gallery/counts.md
      - gallery/btg.md
      - gallery/spacetime.md
      - gallery/simulation.md
      - gallery/areas.md
      - gallery/deformation.md
      - gallery/ppmt.md
      - gallery/rbf.md
      - gallery/network.md
      - Notebooks:
          - notebooks/kriging.md
          - notebooks/together.md
          - notebooks/regression.md
          - notebooks/counts.md
          - notebooks/limits.md
          - notebooks/survey.md
          - notebooks/btg.md
          - notebooks/deformation.md
          - notebooks/ppmt.md
          - notebooks/gradients.md
          - notebooks/field.md
  - Methods:
      - guides/kriging.md
      - guides/cokriging.md
      - guides/regression.md
      - guides/counts.md
      - guides/btg.md
      - guides/deformation.md
      - guides/ppmt.md
      - guides/rbf.md
      - guides/network.md
  - Guide:
      - guides/data.md
      - guides/families.md
      - guides/terms.md
      - guides/nonstationary.md
      - guides/maps.md
      - guides/own-models.md
      - guides/field.md
      - explanation/defaults.md
      - reference/conventions.md
      - guides/saving.md
      - guides/large-data.md
      - guides/compiling.md
      - explanation/prediction.md
  - Reference:
      - reference/index.md
      - reference/jg.md
      - reference/verbs.md
      - reference/types.md
      - reference/btg.md
      - reference/console.md
      - reference/covariance.md
      - reference/datasets.md
      - reference/deformation.md
      - reference/field.md
      - reference/inference.md
      - reference/kriging.md
      - reference/likelihoods.md
      - reference/network.md
      - reference/plot.md
      - reference/ppmt.md
      - reference/rbf.md
      - reference/regression.md
      - reference/variogram.md
      - reference/workflow.md
      - reference/commands.md
  - Project:
      - benchmarks.md
      - architecture.md
      - credits.md
