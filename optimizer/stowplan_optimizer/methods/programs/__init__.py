"""The integer programs that are solved directly, without column generation, and their solvers: HiGHS and CP-SAT."""
