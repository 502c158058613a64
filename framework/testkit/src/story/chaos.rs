//! Stories that a seed writes.

use muster::runtime::Rng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

/// How long the cluster has to form before the first fault, in milliseconds.
const CALM_MS: u32 = 2_000;

/// Writes a story from a seed: a topology, a workload, a storm of faults, and then a stretch in
/// which a bare majority must make progress while the rest stay broken.
pub struct Chaos {
    rng: Rng,
    lines: Vec<String>,
    nodes: usize,
    region_size: usize,
    resources: Vec<String>,
    load: Vec<String>,
    provisional: bool,
}

/// What one fault does, and what undoes it.
type Fault = (String, String);

impl Chaos {
    /// Begins the story of one seed.
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        // The simulator draws from stream 0 of the same seed.
        rng.set_stream(1);
        let resources = vec!["crane".into(), "pump".into()];
        let (lines, load) = Default::default();
        Self { rng, lines, nodes: 0, region_size: 0, resources, load, provisional: false }
    }

    /// The story's randomness, for drawing its profile.
    pub fn rng(&mut self) -> &mut Rng {
        &mut self.rng
    }

    /// Adds a line before the first event, such as a `profile` or `set`.
    pub fn line(&mut self, line: impl Into<String>) {
        self.lines.push(line.into());
    }

    /// Runs one region, or three or more, of `size` nodes each, all of which must vote there.
    pub fn nodes(&mut self, regions: usize, size: usize) {
        self.nodes = regions * size;
        self.region_size = size;
        self.line(format!("nodes {}", self.nodes));
        if regions > 1 {
            self.line(format!("regions {regions}"));
            self.resources = vec!["crane".into(), "r1:pump".into(), format!("r{regions}:saw")];
        }
    }

    /// Has clients accept provisional grants.
    pub fn accept_provisional(&mut self) {
        self.provisional = true;
    }

    /// Adds a line to repeat during the storm, which may fail.
    pub fn load(&mut self, line: impl Into<String>) {
        self.load.push(line.into());
    }

    /// The story.
    pub fn write(mut self) -> String {
        assert!(self.nodes > 0, "the story has nodes");
        self.terrain();
        let storm_ms = self.rng.random_range(6..=14) * 1000;
        self.workload(CALM_MS + storm_ms);
        self.storm(storm_ms);
        self.bare_majority();
        self.lines.join("\n") + "\n"
    }

    fn terrain(&mut self) {
        let hub = format!("star n{}", self.node());
        let topology = *self.pick(&["all", "all", "all", "all", "ring", "line", &hub]);
        self.line(format!("topology {topology}"));
        let conditions = self.conditions(10);
        self.line(conditions);
        let sync = *self.pick(&[1, 2, 2, 10, 40]);
        self.line(format!("disk all sync {sync}ms"));
    }

    fn workload(&mut self, time_ms: u32) {
        let provisional = if self.provisional { " provisional" } else { "" };
        let priority = *self.pick(&muster::Priority::ALL);
        let mut load = vec![
            format!("write any own-{{i}} x priority {priority}"),
            "write any shared v{i}".into(),
            "write any copied-{i} x ack replicated".into(),
            "write any logged-{i} x ack committed".into(),
        ];
        load.extend(self.resources.iter().map(|name| format!("contend any {name}{provisional}")));
        load.append(&mut self.load);
        for line in load {
            let period = self.rng.random_range(if line.starts_with("contend") {
                80..400
            } else {
                300..2000
            });
            self.line(format!("every {period}ms for {time_ms}ms try {line}"));
        }
    }

    fn storm(&mut self, time_ms: u32) {
        let end = CALM_MS + time_ms;
        let gap_ms = *self.pick(&[400, 1000, 3000]);
        // A storm that lacks some kinds of fault reaches states that the full mix would not.
        let mut kinds: Vec<_> = (0..12).collect();
        kinds.shuffle(&mut self.rng);
        kinds.truncate(self.rng.random_range(2..=12));
        let mut events = Vec::new();
        let mut now = CALM_MS;
        while now < end {
            let kind = *self.pick(&kinds);
            let (fault, remedy) = self.fault(kind);
            let lasts = *self.pick(&[20, 300, 1500, 5000]);
            events.push((now, fault));
            events.push((end.min(now + self.rng.random_range(1..=lasts)), remedy));
            now += self.rng.random_range(1..=2 * gap_ms);
        }
        events.sort_by_key(|(at, _)| *at);
        self.lines.extend(events.into_iter().map(|(at, event)| format!("at {at}ms try {event}")));
        self.line(format!("at {end}ms topology all"));
        for remedy in ["conditions", "heal", "disk all free", "disk all errors 0%", "resume all"] {
            self.line(remedy);
        }
        self.line("start all");
    }

    fn fault(&mut self, kind: u8) -> Fault {
        let (one, other) = (format!("n{}", self.node()), format!("n{}", self.node()));
        let victim = if self.rng.random_bool(0.4) { "leader" } else { &one };
        let (fault, remedy) = match kind {
            0 => (format!("split {}", list(&self.some())), "heal".into()),
            1 => (format!("isolate {victim}"), "heal".into()),
            2 => (format!("cut {victim} {other}"), "heal".into()),
            3 => (format!("cut {victim} > {}", list(&self.some())), "heal".into()),
            4 => (format!("crash {victim}"), "start all".into()),
            5 => (format!("power-off {}", list(&self.some())), "start all".into()),
            6 => (format!("{} {victim}", self.pick(&["stop", "power-off"])), "start all".into()),
            7 => (format!("pause {victim}"), "resume all".into()),
            8 => (format!("disk {victim} full"), "disk all free".into()),
            9 => (format!("disk {victim} errors 30%"), "disk all errors 0%".into()),
            10 => {
                let wrong = self.pick(&["1970", "forward 10years", "back 1h", "drift 20000"]);
                (format!("clock {one} {wrong}"), format!("clock {one} correct"))
            }
            _ => (self.conditions(40), self.conditions(10)),
        };
        (fault, remedy)
    }

    /// Breaks for good a minority of the nodes of one region. Of three or more regions, that
    /// leaves a majority of the seats too.
    fn bare_majority(&mut self) {
        self.line("expect progress within 30s");
        let first = self.rng.random_range(0..self.nodes / self.region_size) * self.region_size + 1;
        let mut broken: Vec<_> = (first..first + self.region_size).collect();
        broken.shuffle(&mut self.rng);
        broken.truncate((self.region_size - 1) / 2);
        for node in &broken {
            let ways =
                ["crash N", "pause N", "isolate N", "cut N > all", "cut all > N", "disk N full"];
            let way = self.pick(&ways).replace('N', &format!("n{node}"));
            self.line(way);
        }
        let majority: Vec<_> = (1..=self.nodes).filter(|node| !broken.contains(node)).collect();
        self.line(format!("expect progress on {} within 30s", list(&majority)));
    }

    fn conditions(&mut self, loss_max: u32) -> String {
        let loss = self.rng.random_range(0..=loss_max) * u32::from(self.rng.random_bool(0.7));
        let (delay, jitter) = (*self.pick(&[1, 1, 5, 20]), *self.pick(&[0, 0, 3, 30]));
        let (repeats, rate) = (*self.pick(&[0, 0, 10]), *self.pick(&[1, 10, 100]));
        format!(
            "conditions delay {delay}ms jitter {jitter}ms loss {loss}% repeats {repeats}% rate {rate}Mbit"
        )
    }

    fn node(&mut self) -> usize {
        self.rng.random_range(1..=self.nodes)
    }

    fn some(&mut self) -> Vec<usize> {
        let mut nodes: Vec<_> = (1..=self.nodes).collect();
        nodes.shuffle(&mut self.rng);
        nodes.truncate(self.node());
        nodes
    }

    fn pick<'a, T>(&mut self, choices: &'a [T]) -> &'a T {
        choices.choose(&mut self.rng).expect("there is a choice")
    }
}

fn list(nodes: &[usize]) -> String {
    nodes.iter().map(|node| format!("n{node}")).collect::<Vec<_>>().join(",")
}
