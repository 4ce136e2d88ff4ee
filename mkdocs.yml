site_name: kronmap
theme:
  name: material
  font: false
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - how-to/read-a-log.md
      - how-to/fit-a-trace.md
      - how-to/series.md
      - how-to/forecast.md
      - how-to/cycles.md
      - how-to/plan.md
      - how-to/size-a-service.md
      - how-to/pools.md
      - how-to/load-tests.md
      - how-to/size-an-llm-service.md
      - how-to/staff-a-call-centre.md
      - how-to/wait-on-a-cluster.md
      - how-to/long-traces.md
      - how-to/build-a-workload.md
      - how-to/distributions.md
      - how-to/lifetimes.md
      - how-to/solve-a-queue.md
      - how-to/compose.md
      - how-to/tune-a-line.md
      - how-to/availability.md
      - how-to/prism.md
      - how-to/discrete-time.md
      - how-to/operators.md
      - how-to/other-tools.md
  - Explanations:
      - explanation/models.md
      - explanation/trace-fit.md
      - explanation/coupling-fit.md
      - explanation/queues.md
      - explanation/plans.md
      - explanation/chains.md
      - explanation/architecture.md
  - Reference:
      - reference/api.md
      - reference/log-rules.md
      - reference/formats.md
      - reference/other-names.md
      - reference/fit-results.md
      - reference/prediction-results.md
      - reference/plan-results.md
      - reference/accuracy.md
      - reference/performance.md
      - reference/speed-products.md
      - reference/speed-fitting.md
      - reference/speed-queues.md
      - reference/speed-chains.md
      - reference/glossary.md
      - reference/bibliography.md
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
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            filters: ["!^_"]
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
