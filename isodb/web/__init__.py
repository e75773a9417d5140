"""The pages of `isodb explore`. They call only the `Archive` API."""
