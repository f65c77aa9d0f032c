//! Where a key was before it moved, so that its new backend can fetch the state.

use super::pool::Pool;
use super::select::Selection;
use super::stats::Outcome;
use crate::clock::Time;
use crate::config::BackendAddress;
use crate::placement::Key;

impl Pool {
    /// The address of the backend that had this key, if it moved within the window.
    pub(crate) fn former_backend(
        &self,
        key: Key<'_>,
        selection: &Selection<'_>,
        now: Time,
    ) -> Option<&BackendAddress> {
        let (serving, binding) = (selection.backend(), selection.binding()?);
        // A key whose backend is down moves only once another has answered, which is this request.
        let is_failing_over =
            selection.outcome() == Outcome::Failover && binding.backend != serving.state.id;
        if let Some(former) = is_failing_over.then_some(binding.backend).or(binding.moved_from) {
            let present = self.backend(former).map(|backend| &backend.address);
            let address = present.or_else(|| self.membership.address_of_departed(former));
            return address.filter(|_| former != serving.state.id);
        }
        if matches!(
            selection.outcome(),
            Outcome::Kept | Outcome::Learned | Outcome::Pinned | Outcome::Assigned
        ) {
            return None;
        }
        let mut owners = self.recent_placements(now).filter_map(|former| {
            let owner = former.placement.locate(key).owner;
            Some((former.placement.backends()[owner].name(), former.addresses.get(owner)?))
        });
        let (name, address) = owners.find(|&(name, _)| name != selection.owner_name())?;
        (name != serving.name()).then_some(address)
    }
}
