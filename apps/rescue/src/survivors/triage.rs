use crate::words::words;

words! {
    /// How urgently someone needs care. The most urgent sorts first.
    pub enum Triage ("a triage") {
        /// Needs care now to live.
        Immediate = 0, "immediate" | "red" | "p1" | "t1" | "priority 1";
        /// Needs care, and can wait.
        Delayed = 1, "delayed" | "yellow" | "p2" | "t2" | "priority 2";
        /// Lightly hurt.
        Minor = 2, "minor" | "green" | "p3" | "t3" | "priority 3" | "minimal";
        /// Not assessed.
        Unknown = 3, "unknown";
        /// Unlikely to live with the care at hand.
        Expectant = 4, "expectant";
        /// Dead.
        Deceased = 5, "deceased" | "black" | "dead";
    }
}

words! {
    /// Who made an assessment.
    #[derive(Default)]
    pub enum Source ("a source") {
        /// A responder.
        #[default]
        Person = 0, "person";
        /// A device.
        Sensor = 1, "sensor";
    }
}

words! {
    /// Whether a survivor still needs the team. The one that needs it most sorts first.
    #[derive(Default)]
    #[schemars(rename = "SurvivorStatus")]
    pub enum Status ("a survivor's status") {
        /// Still out there.
        #[default]
        Active = 0, "active";
        /// Brought out.
        Rescued = 1, "rescued";
        /// There was nobody.
        FalsePositive = 2, "false-positive";
    }
}

/// Settles the assessments that nothing has replaced, and says whose it took.
pub(super) fn settle(
    people: impl Iterator<Item = Triage>,
    sensors: impl Iterator<Item = Triage>,
) -> (Triage, Source) {
    let person = people.min();
    // No sensor can open an airway, so none can pronounce a death.
    let believe = |triage| match triage {
        Triage::Deceased if person != Some(Triage::Deceased) => Triage::Unknown,
        other => other,
    };
    let sensed = sensors.map(|triage| (believe(triage), Source::Sensor));
    let assessed = person.map(|triage| (triage, Source::Person));
    sensed.chain(assessed).min().unwrap_or((Triage::Unknown, Source::Person))
}
