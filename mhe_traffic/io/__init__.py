"""This package reads and writes road files, readings and results.

A detector file takes this way through `readings_file.read_readings`:

    find and unpack the files                    sources, bytes/
    find a table's header, and its format        tables/sheets, tables/header, conventions/formats
    read its rows as `Records`, in our units     tables/table_reader; sumo/ for SUMO's outputs
    sum classes and lanes, or count vehicles     records/lanes, records/passages
    place them on the road, and on one clock     gathering, records/placing
    derive densities, and check plausibility     records/derived, records/plausibility
    make them `Readings`                         traffic/readings

Tables of records are made and changed with `columns` and `growing`, which keep them small.
"""
