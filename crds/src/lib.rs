//! The iorm.io API: types, defaults, validation and manifest reading.
