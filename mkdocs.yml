site_name: jaxmpl
site_description: Cox regression for partly interval-censored data

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2

extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_section_style: list
            # One entry of a docstring may describe several arguments.
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - index.md
  - tutorial.md
  - which-call.md
  - assumptions.md
  - gallery.md
  - coming-from.md
  - Recipes:
      - recipes/visits.md
      - recipes/dates.md
      - recipes/current-status.md
      - recipes/imperfect-tests.md
      - recipes/truncation.md
      - recipes/incubation.md
      - recipes/clusters.md
      - recipes/failed-test.md
      - recipes/choosing.md
      - recipes/extrapolation.md
      - recipes/prognostic.md
      - recipes/paper.md
      - recipes/oncology.md
      - recipes/missing.md
      - recipes/power.md
      - recipes/groups.md
      - recipes/markers.md
      - recipes/scikit-learn.md
  - Other models:
      - families.md
      - parametric.md
      - time.md
      - frailty.md
      - cure.md
      - death.md
      - observing.md
  - JAX and many fits:
      - jax.md
      - pipelines.md
      - simulation.md
      - batches.md
      - study.md
  - Reference:
      - data.md
      - analysis.md
      - trials.md
      - prediction.md
      - command.md
      - saving.md
      - compiling.md
      - gpu.md
      - troubleshooting.md
      - api.md
  - Background:
      - method.md
      - validation.md
      - benchmarks.md
      - citing.md
      - architecture.md
      - new-law.md
      - contributing.md
