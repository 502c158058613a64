// The parts of the API's replies that the page uses. /openapi.json has them in full.

type Triage = "immediate" | "delayed" | "minor" | "unknown" | "expectant" | "deceased";
type Standing = "final" | "provisional";
type Child = Node | string | false | null | undefined | Child[];

interface Place {
  lat: number;
  lon: number;
}

interface Survivor extends Place {
  id: string;
  position: string;
  triage: Triage;
  source: "person" | "sensor";
  disputed: boolean;
  distrusted?: boolean;
  status: "active" | "rescued" | "false-positive";
  confidence: number | null;
  uncertainty_m: number | null;
  note: string;
  reported_by: string;
  reported_at: string;
  assessed_at: string;
  has_left_node: boolean;
  duplicates: string[];
  duplicate_of: string | null;
}

interface Assessment {
  triage: Triage;
  source: string;
  node: string;
  at: string;
  replaced: boolean;
}

interface Feature {
  id: string;
  name: string;
  note: string;
  geometry: GeoJSON.Geometry;
}

interface Zone extends Feature {
  priority: number;
  status: "open" | "suspended" | "cleared";
  assigned: string[];
  requested: string[];
  standing: Standing | null;
  coverage: number;
}

interface Claim {
  resource: string;
  holder: string;
  token: number;
  standing: Standing;
}

interface Conflict {
  id: string;
  at: string;
  resource: string;
  winner: string;
  loser: string;
  rule: string;
  class: string;
  needs_review: boolean;
  reviewed_by: string | null;
}

interface Suggestion {
  survivor: string;
  duplicate: string;
  distance_m: number;
}

interface Link {
  transport: string;
  neighbours: string[];
  details: { airtime_used_seconds?: number; airtime_budget_seconds?: number; ready?: boolean };
}

interface Status {
  node: string;
  leader: string | null;
  quorum: boolean;
  members: { name: string; state: "alive" | "suspect" | "dead" | "left" }[];
  sync: { unsent: Record<string, number> };
  clock: { time_ms: number; dated: boolean };
  links: Link[];
  warnings: { code: string; message: string }[];
}

interface Demo {
  nodes: { name: string; running: boolean; cut_off: boolean }[];
}

interface Basemap {
  vector: boolean;
  zoom_min: number;
  zoom_max: number;
  bounds: [[number, number], [number, number]];
  attribution: string;
}
