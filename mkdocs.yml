site_name: gipca-dask
site_description: Generalized Integrative PCA on Dask
site_dir: build/site
strict: true
use_directory_urls: false
exclude_docs: tools/
hooks: [docs/tools/site_pages.py, docs/tools/formulas.py]
watch: [README.md, CONTRIBUTING.md, examples, gipca_dask]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # or every visit would fetch fonts from another site
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [manual.css]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            extensions: [docs/tools/readable_reference.py]
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false

nav:
  - Home: index.md
  - My study has …: my-study.md
  - Tutorials:
      - First steps: tutorial.md
      - Leukaemia: tutorials/cll.md
      - CITE-seq: tutorials/citeseq.md
      - Batches: tutorials/batches.md
      - Mortality: tutorials/mortality.md
      - Gallery: tutorials/gallery.md
      - Examples and their data: examples/README.md
  - Your data:
      - Families: families.md
      - Visits, donors and time: subjects.md
      - Categories and labels: categories.md
      - Detection limits: detection-limits.md
      - Inputs: inputs.md
      - URLs: urls.md
      - Samples and covariates: samples.md
      - Batches: batches.md
      - Warnings: warnings.md
  - Your results:
      - Ranks: ranks.md
      - Conclusions: conclusions.md
      - Plots and the report: plots-and-report.md
      - Using a model: interface.md
      - scikit-learn: scikit-learn.md
      - The command line: command-line.md
      - scanpy, MOFA and R: other-tools.md
  - Large studies:
      - Scheduled jobs: jobs.md
      - Sizing: sizing.md
      - SLURM: deploy/slurm/README.md
      - Kubernetes: deploy/kubernetes/README.md
  - The method:
      - The model: method.md
      - Accuracy: accuracy.md
      - Speed: speed.md
      - Beside the paper: paper.md
      - Limits: limits.md
  - Reference:
      - Glossary: glossary.md
      - Python: reference/python.md
      - Commands: reference/commands.md
      - Model store: model-store.md
      - Source store: source-store.md
      - Upgrading: upgrading.md
  - Development:
      - Contributing: CONTRIBUTING.md
      - Architecture: architecture.md
