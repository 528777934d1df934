"""The machine's instructions. Each reads one or two slots, and fills its own."""

ADD, MULTIPLY, DIVIDE, SQRT, EXP, LOG, SIGMOID, MASKED, LESS, AT_MOST, EQUAL = range(11)
ARGUMENT, CALL = 11, 12  # a run of arguments, and then the likelihood's kernel that takes them
LOG1P, EXPM1, POWER, LOG_GAMMA, ERFC = range(13, 18)  # rare enough to be left to the C library, lane by lane
