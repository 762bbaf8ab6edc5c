"""Exports for other programs: C, FMUs, web pages and ParaView files.

C is the base of the first three. It is the fixed runtime in c/, whose fastrom_internal.h says how
its files fit together, and one generated struct with the model's data.

    description     a reduced model as that struct, in nested dicts. Its parts come from:
      views           programs, matrices and samples, on the few unknowns that they read
      layers          a decoder's dense layers
      coordinate      a coordinate decoder
      stepping        the time steps and the scheme
      ranges          what was trained and checked, and the error estimate
    initialisers    those dicts as C text
    c_sources       `export_c`: the runtime and that text, as files

    fmu             `export_fmu`, with `fmu_xml` for the model description
    page            `export_html`, with the templates in web/
    compilers       their compiled code, with `platforms` to tell what a library is for

`paraview` writes a solution, and `report_page` the report of `reduce`. Neither involves C.
"""
