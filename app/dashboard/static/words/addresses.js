// The page's own addresses. They follow a "#", so a patient's id stays out of servers' logs.

const PATIENT = "#/patient/";

export const WARD = "#/";
export const patientAddress = (id) => PATIENT + encodeURIComponent(id);

export function routedPatient() {
  if (!location.hash.startsWith(PATIENT)) return null;
  try {
    return decodeURIComponent(location.hash.slice(PATIENT.length));
  } catch {
    return null;
  }
}
