version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
  # Senders in the field were built from the zombie schema's names, so they stay as they are.
  ignore_only:
    ENUM_VALUE_PREFIX: [proto/kotancode/zombie.proto]
    ENUM_ZERO_VALUE_SUFFIX: [proto/kotancode/zombie.proto]
    FIELD_LOWER_SNAKE_CASE: [proto/kotancode/zombie.proto]
    FIELD_NOT_REQUIRED: [proto/kotancode/zombie.proto]
    PACKAGE_VERSION_SUFFIX: [proto/kotancode/zombie.proto]
breaking:
  use:
    - FILE
