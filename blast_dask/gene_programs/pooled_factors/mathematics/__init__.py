"""The mathematics of programs: sparse factors whose variance may differ from study to study."""
