//! One direction of one throttle: what to bill, whether I/O waits, and which caps fit its mix.

use super::guard::Standing;
use super::rewrite::{Role, Want, Wanted};
use super::{Cap, SLICE, Setup, Traffic};
use crate::cost::Direction;
use crate::divide::Part;
use crate::outlet::{Gauge, Usage};
use crate::policy::{Lane, Rates};

/// Using this part of a cap counts as being held by it.
const FULL: f64 = 0.9;
/// A throttled flow is free again once it has left this many seconds of its cap unused.
const PATIENCE: f64 = 0.025;
/// A free flow is throttled once its pressure reaches this, which takes 0.15 s at the whole cap.
const PRESSED: f64 = 0.015;
/// A request that takes longer than this many seconds of the cap makes the flow coarse.
const COARSE: f64 = 0.15;
/// The most requests that are taken to be waiting, where the counters include those.
const DEEPEST_QUEUE: f64 = 256.0;
/// No cap is lower: under 5 IOPS a throttle that is rewritten every quantum releases nothing.
pub(super) const FLOOR_IOPS: f64 = 10.0;
/// Smoothing of a direction's own rate, which only steers the split between the two.
const ALPHA: f64 = 0.5;

/// I/O, with its number of requests.
#[derive(Clone, Copy, Debug, Default)]
struct Load {
    usage: Usage,
    requests: f64,
    pieces: f64,
}

impl Load {
    fn scaled(self, factor: f64) -> Self {
        Self { usage: self.usage * factor, requests: self.requests * factor, pieces: self.pieces * factor }
    }

    fn plus(self, other: Self) -> Self {
        Self {
            usage: self.usage + other.usage,
            requests: self.requests + other.requests,
            pieces: self.pieces + other.pieces,
        }
    }

    /// The seconds that `cap` needs to let it through.
    fn time_under(&self, cap: Cap) -> f64 {
        let time = |amount: f64, cap: Option<u64>| cap.map_or(0.0, |cap| amount / cap.max(1) as f64);
        time(self.pieces, cap.iops).max(time(self.usage.bytes, cap.bytes))
    }
}

#[derive(Clone, Debug)]
pub(super) struct Flow {
    direction: Direction,
    /// Counted, and not yet billed because the cap's time for it has not passed.
    owed: Load,
    /// The cap during the last sample.
    cap: Cap,
    /// The mean recent request.
    request: Load,
    /// Recent I/O, fading, from which `request` is worked out.
    recent: Load,
    /// Seconds of the cap left unused while it counts as throttled.
    spare: f64,
    /// Seconds of the cap used beyond the part [`FULL`], while it counts as free.
    pressure: f64,
    idle: bool,
    progress: bool,
    gauge: Gauge,
}

impl Flow {
    pub fn new(direction: Direction, setup: &Setup) -> Self {
        let block = setup.model.baseline_block.get();
        let usage = Usage::of(&setup.model, setup.pricing, setup.model.quanta(direction, block), block);
        Self {
            direction,
            owed: Load::default(),
            cap: Cap::default(),
            request: Load { usage, requests: 1.0, pieces: 1.0 },
            recent: Load::default(),
            spare: 0.0,
            pressure: 0.0,
            idle: true,
            progress: false,
            gauge: Gauge::default(),
        }
    }

    pub fn throttled(&self) -> bool {
        self.gauge.throttled()
    }

    pub fn standing(&self, setup: &Setup) -> Standing {
        let piece = (self.request.usage.bytes / self.request.pieces).max(1.0);
        Standing {
            piece,
            may_wait: self.throttled() || self.gauge.rate.charge > 0.0 || !self.idle,
            wraps: setup.caps_wrap,
        }
    }

    /// Whether a request has been counted since the last call.
    pub fn take_progress(&mut self) -> bool {
        std::mem::take(&mut self.progress)
    }

    pub fn is_coarse(&self, rates: Rates) -> bool {
        self.request.usage.fit(rates).is_some_and(|(_, requests)| requests * COARSE < 1.0)
    }

    pub fn part(&self, lane: Lane) -> Part {
        let (usage, peak) = (self.gauge.rate.get(lane), self.gauge.peak.get(lane));
        Part { throttled: self.throttled(), usage, peak, ceiling: f64::INFINITY }
    }

    /// Takes a sample, and returns what to bill for it.
    ///
    /// The kernel lets a slice or a large request through in one lump and then stalls. Billing the lump at the pace
    /// of the cap keeps that sawtooth out of the balance, and shows the stall as throttling and not as idleness.
    pub fn observe(&mut self, elapsed: f64, traffic: Traffic, cap: Cap, setup: &Setup) -> Usage {
        let usage = Usage::of(&setup.model, setup.pricing, traffic.quanta, traffic.bytes);
        let sample =
            Load { usage, requests: traffic.requests as f64, pieces: traffic.pieces.max(traffic.requests) as f64 };
        if traffic.requests > 0 {
            self.progress = true;
            self.recent = self.recent.scaled((-elapsed / SLICE).exp()).plus(sample);
            self.request = self.recent.scaled(self.recent.requests.recip());
        } else {
            self.recent = self.recent.scaled((-elapsed / SLICE).exp());
        }

        let earlier = std::mem::replace(&mut self.cap, cap);
        let request_time = self.request.time_under(cap);
        let queued = if setup.counts_queued && request_time > COARSE { DEEPEST_QUEUE } else { 1.0 };
        // More than the kernel can have granted early is overshoot, and is billed at once.
        let most_owed = SLICE + queued * request_time;
        // A lower cap does not stretch what was granted under the last one: a load that has stopped must show soon.
        let (before, after) = (self.owed.time_under(earlier), self.owed.time_under(cap));
        let stretch = if request_time < COARSE { (after - before).max(0.0) } else { 0.0 };
        self.owed = self.owed.plus(sample);
        let owed_time = self.owed.time_under(cap);
        let paid_time = owed_time.min((elapsed + stretch).max(owed_time - most_owed));
        let paid = if owed_time > 0.0 { paid_time / owed_time } else { 1.0 };
        let billed = self.owed.usage * paid;
        self.owed = self.owed.scaled(1.0 - paid);

        let throttled = if self.throttled() {
            self.pressure = 0.0;
            self.spare = (self.spare + FULL * elapsed - (paid_time - stretch).max(0.0)).max(0.0);
            self.spare <= PATIENCE + 1.5 * request_time && cap != Cap::default()
        } else {
            self.spare = 0.0;
            // A load that woke late in the sample has had only one slice to fill.
            let span = if self.idle { SLICE } else { elapsed.max(SLICE) };
            // A slow device spreads each slice over several short samples, so that none of them looks full.
            self.pressure = (self.pressure + paid_time.min(elapsed) - FULL * elapsed).max(0.0);
            owed_time > 0.0 && (owed_time + request_time.min(SLICE / 2.0) >= FULL * span || self.pressure >= PRESSED)
        };
        self.idle = traffic.requests == 0;
        self.gauge.record(elapsed, billed, throttled);
        self.gauge.fold(ALPHA, setup.quantum.as_secs_f64());
        billed
    }

    /// The caps that hold the present mix to `rates`, and any other mix to little more.
    pub fn wanted(&self, rates: Rates, setup: &Setup) -> Wanted {
        let model = &setup.model;
        let block = model.baseline_block.get() as f64;
        let request = self.request.usage;
        let role = |binds: bool| match (self.throttled(), binds) {
            (false, _) => Role::Ceiling,
            (true, true) => Role::Binding,
            (true, false) => Role::Backstop,
        };
        let throughput = Want { value: rates.throughput.max(FLOOR_IOPS * block), role: role(true) };
        if rates.iops.is_infinite() {
            return Wanted { iops: Want { value: f64::INFINITY, role: role(false) }, bytes: throughput };
        }
        let prices = model.prices(setup.pricing);
        let small_price = prices.of(model.quanta(self.direction, 1));
        let large_size = model.large_threshold.max(1 << 20);
        let large_price = prices.of(model.quanta(self.direction, large_size)) / large_size as f64;
        let (by_iops, by_throughput) = (rates.iops / request.charge, rates.throughput / request.bytes);
        // While throughput sets the pace, the other cap follows it, so that it too stays as it is.
        let bytes_bind = by_throughput < by_iops;
        let charge = if bytes_bind && self.throttled() { by_throughput * request.charge } else { rates.iops };
        let charge = charge.max(FLOOR_IOPS * small_price);
        let requests = charge / request.charge.max(f64::MIN_POSITIVE);
        // Where every request costs one quantum, their number is the cost. Otherwise their bytes are, and a count
        // would go wrong: the kernel charges each piece of a request that it splits.
        let by_count = request.charge <= small_price * 1.02;
        let iops = if by_count { requests } else { charge / small_price };
        let iops = Want { value: iops.max(FLOOR_IOPS), role: role(by_count && !bytes_bind) };
        let bytes = requests * request.bytes;
        let bytes = if by_count || !self.throttled() { bytes.max(charge / large_price) } else { bytes };
        let bytes = Want { value: bytes.max(FLOOR_IOPS * block), role: role(!by_count) };
        Wanted {
            iops,
            bytes: if bytes_bind { throughput } else { Want { value: bytes.value.min(throughput.value), ..bytes } },
        }
    }
}
