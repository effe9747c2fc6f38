//! Gives a thread's variable another value for a while.

use std::cell::Cell;
use std::thread::LocalKey;

/// The old value comes back after `work`, also when an error unwinds it.
pub(super) fn with_value<T: Copy, R>(
    variable: &'static LocalKey<Cell<T>>,
    value: T,
    work: impl FnOnce() -> R,
) -> R {
    struct Restore<T: Copy + 'static>(&'static LocalKey<Cell<T>>, T);
    impl<T: Copy> Drop for Restore<T> {
        fn drop(&mut self) {
            self.0.set(self.1);
        }
    }
    let _restore = Restore(variable, variable.replace(value));
    work()
}
