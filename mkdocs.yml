# `make docs` runs the examples, writes the pages with their results to build/pages, and has Zensical build the site
# from those. Zensical reads this file under the name and in the format of MkDocs.
site_name: jaxgeo
site_description: Differentiable, accelerated geostatistics in JAX
docs_dir: build/pages
use_directory_urls: false
extra_css: [style.css]
extra: {generator: false}

theme:
  variant: classic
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
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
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
  - Home: index.md
  - Tutorials:
      - tutorial.md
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
  - How-to guides:
      - guides/index.md
      - Getting started:
          - guides/choosing.md
          - guides/coming-from.md
          - guides/troubleshooting.md
          - guides/upgrading.md
      - Data in and out:
          - guides/data.md
          - guides/coordinates.md
          - guides/rasters.md
          - guides/saving.md
      - Kriging:
          - guides/kriging.md
          - guides/variograms.md
          - guides/cokriging.md
          - guides/spacetime.md
          - guides/many-fits.md
          - guides/measurement-errors.md
          - guides/nonstationary.md
      - Bayesian regression:
          - guides/regression.md
          - guides/priors.md
          - guides/counts.md
          - guides/families.md
          - guides/censored.md
          - guides/terms.md
      - Results from any fit:
          - guides/maps.md
          - guides/areas.md
          - guides/simulation.md
          - guides/validation.md
      - Other methods:
          - guides/btg.md
          - guides/deformation.md
          - guides/ppmt.md
          - guides/rbf.md
          - guides/network.md
      - Your own code, and large jobs:
          - guides/field.md
          - guides/own-models.md
          - guides/command-line.md
          - guides/scikit-learn.md
          - guides/large-data.md
          - guides/compiling.md
  - Explanation:
      - explanation/model.md
      - explanation/defaults.md
      - explanation/kriging.md
      - explanation/nonstationary.md
      - explanation/samplers.md
      - explanation/non-normal.md
      - explanation/terms.md
      - explanation/prediction.md
      - explanation/areas.md
      - explanation/large-data.md
  - Reference:
      - reference/index.md
      - reference/results.md
      - reference/formulas.md
      - reference/covariance-models.md
      - reference/scores.md
      - reference/file-formats.md
      - reference/glossary.md
      - Functions and classes:
          - reference/jg.md
          - reference/methods.md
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
