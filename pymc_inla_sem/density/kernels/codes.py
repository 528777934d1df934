"""The machine's instructions. Each reads one or two slots, and fills its own."""

ADD, SUBTRACT, MULTIPLY, DIVIDE, SQRT, EXP, LOG, SIGMOID, MASKED, LESS, AT_MOST, EQUAL = range(12)
ARGUMENT, CALL = 12, 13  # a run of arguments, and then the likelihood's kernel that takes them
LOG1P, EXPM1, POWER, LOG_GAMMA, ERFC = range(14, 19)  # rare enough to be left to the C library, lane by lane
