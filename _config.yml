title: Intrinsic noise in switching environments
author: the switchlib contributors
copyright: "2026–2027"
only_build_toc_files: true
exclude_patterns: [_build, .venv, "**.ipynb_checkpoints"]

execute:
  execute_notebooks: "off"  # switchlib._sphinx runs them instead, through papermill

# With an address, here or in SWITCHLIB_REPOSITORY, pages link to their source and to Binder.
repository:
  url: ""  # https://github.com/OWNER/NAME
  branch: main

bibtex_bibfiles: [book/references.bib]

sphinx:
  extra_extensions:
    - sphinx.ext.autodoc
    - sphinx.ext.napoleon
    - sphinx-mathjax-offline
    - switchlib._sphinx  # executes the notebooks, and adds the book's directives
  recursive_update: true
  config:
    autodoc_member_order: bysource
    autodoc_typehints: none
    bibtex_reference_style: author_year
    default_role: py:obj  # so that `Model` in a docstring is a link
    myst_heading_anchors: 3  # so that a notebook can link to a section in plain Markdown
    napoleon_attr_annotations: false
    napoleon_custom_sections: [[Warns, returns_style]]  # so that a warning's class is a link
    napoleon_google_docstring: false
    napoleon_preprocess_types: true  # so that a type is a link too
    napoleon_use_rtype: false
    nb_code_prompt_hide: Hide the code
    nb_code_prompt_show: Show the code
    nb_merge_streams: true
    # Docstrings also name arguments, and types from outside this book ("array_like", "optional").
    nitpick_ignore_regex: [["py:(class|obj)", "(?!switchlib\\.).*"]]
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_js_files: [[book.js, {defer: defer}]]
    html_favicon: book/_static/favicon.svg
    html_context:
      default_mode: auto  # light or dark, as the reader prefers; unset, the theme logs an error
    html_theme_options:
      navbar_persistent: []  # otherwise search appears twice and the sidebar button is dead
